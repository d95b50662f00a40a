"""The TTP's worker process: one job is one fit."""

from contextlib import suppress
from functools import partial

from shared.errors import UnavailableError
from shared.serving.worker import settings_from_parent, work
from ttp_service.custody import retention
from ttp_service.fits import store
from ttp_service.fits.job import give_up, step
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings


def _tidy(ttp: Ttp) -> None:
    store.drop_abandoned(ttp)
    # If a long reader holds the database's log, the next sweep empties it.
    with suppress(UnavailableError):
        retention.sweep(ttp)


def main() -> None:
    party = Ttp(TtpSettings.model_validate_json(settings_from_parent()))
    work(party, partial(step, party), partial(give_up, party), tidy=partial(_tidy, party))


if __name__ == "__main__":
    main()
