"""A fit on an exact set, as each shard runs it."""

from functools import partial
from typing import Any

import numpy as np

from shared.messages import Delivery, FitRequest
from shared.parallel.blocks import on_threads
from shared.parallel.peers import Peers
from ttp_service.custody.attributes import AttributeSet
from ttp_service.exact.fitting import Joined, fit_exact
from ttp_service.settings import TtpSettings
from ttp_service.shards.shard import Work

# The other settings stay with the TTP, since they may hold its database's password.
_GUARDS = {"min_people", "min_group_people", "max_leverage", "max_concentration"}


def join_exact(attributes: AttributeSet, request: FitRequest, peers: Peers) -> Joined:
    return Joined.of(attributes, request)


def _fit(guards: dict[str, Any], secret: int, request: FitRequest, joined: Joined, peers: Peers) -> Delivery:
    settings = TtpSettings.model_construct(**guards)
    return fit_exact(request, joined, settings, np.random.default_rng(secret), on_threads, peers)


def exact_work(settings: TtpSettings, secret: int) -> Work:
    return partial(_fit, settings.model_dump(include=_GUARDS), secret)
