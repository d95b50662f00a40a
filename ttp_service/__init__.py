"""The trusted third party's service, which holds the sensitive attribute and fits one price for each group.

Start at `app.py` for the routes, and at `fits/job.py` for what happens to a fit. The public API is `fairpremium`.
"""

from shared.moved import keep_importable
from ttp_service.old_paths import NEW_NAMES

keep_importable(NEW_NAMES)
