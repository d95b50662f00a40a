"""The freMTPL2 placebos under the estimators and heads that are not the default."""

from benchmarks.harness import show
from benchmarks.placebo import FRENCH_HEADERS, french_row


def main() -> None:
    variants = {name: {"estimator": name} for name in ("posterior-mean", "corrected-risk")}
    variants |= {f"{name} heads": {"heads": name} for name in ("multi-output", "multi-task")}
    show(FRENCH_HEADERS, (french_row(name, {"fit": fit}) for name, fit in variants.items()))
