"""Every figure of a comparison, as plain JSON."""

from typing import Any

from insurer_service.comparison.deviance import held_out_deviance
from insurer_service.comparison.fields import fields_added, levels_refused
from insurer_service.comparison.moves import Moves
from insurer_service.comparison.pair import Pair, pair_on, pair_on_own_portfolio
from insurer_service.models.extract import Source
from insurer_service.models.ready import ReadyModel, load_ready
from insurer_service.party import Insurer
from insurer_service.reviews.findings import audits_of
from shared.errors import InputError, counted, percent


def _about(insurer: Insurer, model: ReadyModel) -> dict[str, Any]:
    own_score = model.summary.get("validation", {}).get("fair", {})
    return {
        "model": model.id,
        "fields": list(model.rating.fields),
        "own_held_out_deviance": own_score.get("deviance"),
        "audits": [audit.model_dump() for audit in audits_of(insurer, model)],
    }


def _warnings(pair: Pair) -> list[str]:
    found = [] if pair.has_exposure else ["The portfolio has no exposure, so each row counts as one unit."]
    for name, priced in (("old", pair.before), ("new", pair.after)):
        if (refused := ~priced.is_priced).any():
            share = percent(float(pair.exposure[refused].sum() / pair.exposure.sum()))
            found.append(
                f"The {name} model refuses {counted(refused.sum(), 'policy', 'policies')}, with {share} of the "
                f"exposure, in {priced.table.where(refused)}. The comparison leaves such policies out."
            )
    return found


def compare(insurer: Insurer, old_id: str, new_id: str, source: Source | None) -> dict[str, Any]:
    """Without a source, the models are compared on the portfolio that one of them was fitted on."""
    old, new = load_ready(insurer, old_id), load_ready(insurer, new_id)
    pair = pair_on(insurer, old, new, source) if source else pair_on_own_portfolio(insurer, old, new)
    moves = Moves(pair)
    figures = {
        "old": _about(insurer, old),
        "new": _about(insurer, new),
        "portfolio": pair.lead.source.portfolio,
        "rows": len(moves.exposure),
        "exposure": float(moves.exposure.sum()),
        "total_premium": moves.total(),
        "price_changes": moves.spread(),
        "segments": moves.segments(),
        "fields_added": fields_added(old.rating, new.rating),
        "fields_dropped": fields_added(new.rating, old.rating),
        "levels_refused": levels_refused(old.rating, new.rating),
    }
    try:
        return figures | {"held_out_deviance": held_out_deviance(insurer, pair), "warnings": _warnings(pair)}
    except InputError as error:
        reason = f"The deviances are not compared. {error}"
        return figures | {"held_out_deviance": None, "warnings": [*_warnings(pair), reason]}
