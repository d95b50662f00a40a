"""The insurer's worker process."""

import sys

from insurer_service.models.jobs import ModelJobs
from insurer_service.models.ttp_client import TtpClient
from insurer_service.party import Insurer
from insurer_service.settings import InsurerSettings
from insurer_service.transforms.boosting import wait_passively
from shared.serving.worker import settings_from_parent, work


def main() -> None:
    # Where they are installed, XGBoost would spend a second importing these, for wrappers that are not used here.
    sys.modules |= dict.fromkeys({"pandas", "sklearn"} - set(sys.modules))  # type: ignore[arg-type]
    wait_passively()
    insurer = Insurer(InsurerSettings.model_validate_json(settings_from_parent()))
    jobs = ModelJobs(insurer, TtpClient(insurer))
    work(insurer, jobs.step, jobs.give_up)


if __name__ == "__main__":
    main()
