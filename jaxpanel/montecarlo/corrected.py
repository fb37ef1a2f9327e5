"""Folders whose figures a later release has corrected: naming the correction, and continuing the old figures."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxpanel.core.declaration import noting_calls
from jaxpanel.estimators.corrections import OLD_OPTIONS, corrections_of
from jaxpanel.montecarlo.replication import Recipe, trace
from jaxpanel.montecarlo.store import manifest
from jaxpanel.runtime.specs import Estimator


def named_corrections(recipe: Recipe) -> list[str]:
    """A sentence for each that may have changed this cell's figures, also within a function of the user's."""
    sentences = [recipe.design.correction] if hasattr(recipe.design, "correction") else []
    for estimator in recipe.estimators:
        with noting_calls() as calls:
            trace(replace(recipe, estimators=(estimator,)))
        for correction in dict.fromkeys(found for call in calls for found in corrections_of(call)):
            option = correction.option and "=".join(correction.option)
            cure = f"To continue the old figures, add the option {option}" if option else "No option continues them"
            sentences.append(f"in {estimator.label!r}, {correction.change}. {cure}")
    return sentences


def under_stored_labels(estimators: Sequence[Estimator], folder: Path) -> tuple[Estimator, ...]:
    """Adding the option that continues old figures lengthens a label, so the stored label is taken in its place."""
    stored = manifest.read_manifest(folder)["estimators"] if (folder / manifest.FILE_NAME).is_file() else ()
    taken = {estimator.label for estimator in estimators}

    def label(own: str) -> str:
        shorter = (own.replace(f":{option}", "") for option in OLD_OPTIONS)
        return own if own in stored else next((text for text in shorter if text in stored and text not in taken), own)

    return tuple(replace(estimator, label=label(estimator.label)) for estimator in estimators)
