"""Sentences on where the attribute came from and how it was protected. Each must be true of this very study."""

from typing import Any

_PARTS = {"surname": "surname", "first": "first name"}
_SELF_REPORTED = (
    "People were invited to report the attribute themselves, to the service of a trusted third party (TTP). The "
    "figures by group describe those who answered, and any whose value a custodian uploaded. The insurer's service "
    "received estimates and totals by group, and no person's value."
)


def _custody(study: dict[str, Any] | None) -> str:
    if study is None:
        return (
            "A custodian uploaded the attribute to the service of a trusted third party (TTP), and this fit read it "
            "there alone. The insurer's service received estimates and totals by group, and no person's value. "
            "This report cannot show who runs the TTP, or who else holds the attribute."
        )
    source = "a file of its own" if study["has_attributes_file"] else "the file of policies"
    return (
        f"This study ran both services on one machine, and read the attribute from {source}. So whoever ran it "
        "had the attribute, and no third party kept it from them."
    )


def _custody_of_names(study: dict[str, Any] | None) -> str:
    if study is None:
        return (
            "A custodian uploaded names, or classes of names, to the service of a trusted third party (TTP). The "
            "insurer's service received estimates and totals by group, and no inference about one person."
        )
    return "This study ran both services on one machine. Its results hold no name, and no inference about one person."


def _noise(noise: dict[str, Any]) -> str:
    keep = f"{noise['keep_probability']:.4g}"
    if noise["interval"]:
        low, high = noise["interval"]
        return (
            f"The stored values are noisy, at a rate that was not given. The chance that one is true was estimated as "
            f"{keep}, and the data allow {low:.3g} to {high:.3g}. Every estimate is corrected for {keep}."
        )
    if noise["keep_probability"] == 1:
        return "The stored values are taken to be the true ones, so no correction was made for noise in them."
    if noise["is_uniform"]:
        return f"Each stored value is the true one with probability {keep}, and every estimate is corrected for that."
    if noise["is_uniform"] is None:
        return (
            f"On average over the groups, a stored value is the true one with probability {keep}. Every estimate is "
            "corrected for that noise."
        )
    return (
        "The stored values differ from the true ones by a known confusion matrix, and every estimate is corrected with "
        f"that matrix. On average over the groups, a value is the true one with probability {keep}."
    )


def _inference(summary: dict[str, Any]) -> list[str]:
    names, keep = summary["names"], summary["keep_probability"]
    parts = " and ".join(_PARTS[part] for part in names["parts"])
    tables = "the custodian's own tables" if names["table"] == "own" else "the US Census Bureau's tables of 2020"
    stored = "as it was" if keep == 1 else f"after randomizing it, with a keep probability of {keep:.4g}"
    sentences = [
        f"The groups were not recorded. They were inferred from each person's {parts}, with {tables}. Addresses were "
        "not used for that, since territory may be a rating factor.",
        f"Each person's names were reduced to a class, which the TTP stored {stored}. Every estimate is corrected for "
        "how often each group falls into each class.",
        "This rests on two assumptions. Within a group, a name says nothing more about the rating factors or the "
        "claims. And the tables fit this population.",
    ]
    if names["table"] == "us-race":
        sentences.append(
            "People of any other race, or of several, are counted among the four groups whose names they share."
        )
    return sentences


def _release(summary: dict[str, Any], study: dict[str, Any] | None) -> list[str]:
    is_seeded = study is not None and study["seed"] is not None
    epsilon = summary.get("release_epsilon")
    if is_seeded and (epsilon or (summary["keep_probability"] < 1 and study and study["randomizes"])):
        added = f"Noise for a release at ε = {epsilon:g} was added. " if epsilon else ""
        return [f"{added}The study drew its noise from a seed, so it can be repeated, and that noise protects nobody."]
    if epsilon:
        return [f"The TTP's answers to this fit are differentially private, at ε = {epsilon:g} and δ = 10⁻⁶."]
    return ["The TTP added no noise to its answers."]


def attribute_sentences(summary: dict[str, Any], noise: dict[str, Any], study: dict[str, Any] | None) -> list[str]:
    """`study` describes a `run`. It is None for a model that was fitted through running services."""
    if "names" in summary:
        return [_custody_of_names(study), *_inference(summary), *_release(summary, study)]
    if summary.get("self_reported"):
        return [_SELF_REPORTED, _noise(noise), *_release(summary, study)]
    return [_custody(study), _noise(noise), *_release(summary, study)]
