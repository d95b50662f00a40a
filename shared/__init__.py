"""What both services must agree on, and the plumbing that both use. The public API is `fairpremium`, not this.

Start at `messages.py`, which holds everything that the insurer service and the TTP send each other.
"""

from shared.moved import keep_importable
from shared.old_paths import NEW_NAMES

keep_importable(NEW_NAMES)

VERSION = "0.2.0"
