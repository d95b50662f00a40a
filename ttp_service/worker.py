"""The TTP's worker process: one job is one fit."""

from functools import partial

from shared.serving.worker import settings_from_parent, work
from ttp_service.fits import store
from ttp_service.fits.job import give_up, step
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings


def main() -> None:
    party = Ttp(TtpSettings.model_validate_json(settings_from_parent()))
    work(party, partial(step, party), partial(give_up, party), tidy=partial(store.drop_abandoned, party))


if __name__ == "__main__":
    main()
