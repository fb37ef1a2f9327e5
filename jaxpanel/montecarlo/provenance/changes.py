"""Says what has changed between the code that made a stored part of a cell and the code that is here now."""

from collections.abc import Sequence

from jaxpanel.errors import listing
from jaxpanel.montecarlo.plan.outputs import is_output_of
from jaxpanel.montecarlo.provenance import recomputing
from jaxpanel.montecarlo.provenance.recomputing import Pair
from jaxpanel.montecarlo.provenance.verdicts import verdict_on
from jaxpanel.montecarlo.runner import Runner
from jaxpanel.montecarlo.store import manifest as manifests
from jaxpanel.montecarlo.store.folder import FolderStore
from jaxpanel.runtime.specs import name_of

UNCHANGED = ""


def find_changes(store: FolderStore, runner: Runner, pairs: Sequence[Pair]) -> tuple[list[str], list[Pair]]:
    """Return, for each pair, its change in words or `UNCHANGED`; and the pairs that had to be recomputed to tell."""
    by_identity = [_change_by_identity(store, runner, pair) for pair in pairs]
    doubtful = [pair for pair, change in zip(pairs, by_identity, strict=True) if change is None]
    differences = iter(recomputing.differences(runner, store, doubtful))
    changes = []
    for change in by_identity:
        if change is None:
            change = _as_change(next(differences))
        changes.append(change)
    return changes, doubtful


def left_out(store: FolderStore, pair: Pair) -> frozenset[str]:
    """Return the labels of the stored part's estimators that this run does not have."""
    return store.estimators(pair.stored) - pair.cell.estimator_labels


def _as_change(difference: str) -> str:
    if not difference:
        return UNCHANGED
    return f"the code has changed, for when stored replications are recomputed, {difference}"


def _change_by_identity(store: FolderStore, runner: Runner, pair: Pair) -> str | None:
    """Return None if the identities cannot tell."""
    before = store.manifest["cells"][pair.stored]["program"]
    if before is None:
        return None
    experiment = runner.traces.experiment
    comparable = manifests.made_here(store.manifest, before) and before["traced"] == list(experiment.traced)
    # The same call of built-ins needs no trace.
    if comparable and before["call"] is not None and before["call"] == experiment.recipe(pair.cell).call:
        return UNCHANGED

    replication = runner.traces.of(pair.cell)
    now = manifests.identities_of(replication.design, replication.estimators)
    same_design = verdict_on(before["design"], now["design"], comparable)
    if same_design is False:
        return _changed_design(store.manifest["design"], name_of(experiment.design))

    same_by_label = {
        label: verdict_on(before["estimators"].get(label), identity, comparable)
        for label, identity in now["estimators"].items()
    }
    changed = [repr(label) for label, is_same in same_by_label.items() if is_same is False]
    if changed:
        return f"the code or the options of the estimator {listing(changed)} have changed"

    absent = left_out(store, pair)
    expected = {output for output in before["estimators"] if not any(is_output_of(output, label) for label in absent)}
    if expected != now["estimators"].keys():
        return f"its results are {listing(before['estimators'])}, not {listing(now['estimators'])}"
    if same_design and all(same_by_label.values()):
        return UNCHANGED
    return None


def _changed_design(old_name: str, new_name: str) -> str:
    if old_name == new_name:
        return f"the code of the design {new_name!r}, or a value that it reads, has changed"
    return f"its design is {old_name}, not {new_name}"
