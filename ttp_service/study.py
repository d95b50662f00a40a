"""The TTP of `fairpremium run --seed` and `demo`, whose noise is predictable. Only the launcher starts it."""

import sys
from pathlib import Path

from ttp_service.app import run
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings

if __name__ == "__main__":
    directory, listener, seed = sys.argv[1:]
    run(Ttp(TtpSettings(dir=Path(directory), study_seed=int(seed))), int(listener))
