"""Every allowance for an insurer service that runs an earlier release. The two organisations upgrade on different days.

An older insurer's request simply lacks the newer fields, and it ignores those of the answer. That leaves the
differences below.
"""

from shared.messages import INFERRED_GROUPS, UNTESTED_GROUPS, FitRequest
from ttp_service.noise.channel import Channel


def warnings_for_insurer(request: FitRequest) -> list[str]:
    """An insurer service of format 2 cannot audit by group, and would show its audit as if it were whole."""
    return [UNTESTED_GROUPS] if request.is_audited and request.audit is None else []


def warnings_of_names(channel: Channel) -> list[str]:
    """An older insurer service would report inferred groups as if they were recorded. A newer one drops this."""
    return [INFERRED_GROUPS] if channel.classes else []
