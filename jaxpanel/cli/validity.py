"""`jaxpanel validity`: the bias and size of every estimator where its assumptions hold."""

from jaxpanel.cli.options import Backend, Format, Repeated, Scheduler, Seed, Workers, comma_separated


def validity(
    *,
    estimator: Repeated = (),
    n: Repeated = (),
    condition: Repeated = (),
    reps: int = 4000,
    seed: Seed = 0,
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    format: Format = "text",
) -> None:
    """Simulate every estimator, variance and test where its assumptions hold, and print its bias and size.

    Parameters
    ----------
    estimator
        Only these names from `jaxpanel list`.
    n
        The numbers of units; by default 100 and 1000, and for the static family also 10.
    condition
        Only these of plain, unbalanced, time_effects, trend, large, heteroskedastic and all.
    reps
        Replications per cell.
    """
    from jaxpanel.cli import output
    from jaxpanel.runtime.calls.options import read_value
    from jaxpanel.validity.record import CONDITIONS, SIZES, record
    from jaxpanel.validity.tables import tables

    names = [name.replace("_", "-") for name in _distinct_values(estimator)]
    sizes = [read_value(size) for size in _distinct_values(n)]
    conditions = [name.replace("-", "_") for name in _distinct_values(condition)]
    results = record(
        names,
        sizes or SIZES,
        conditions or list(CONDITIONS),
        reps,
        seed,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
    )
    if format in output.FRAME_FORMATS:
        output.write_frame(results.round(6), format)
    else:
        output.write_tables(tables(results, reps), format)


def _distinct_values(repeated: tuple[str, ...]) -> list[str]:
    return list(dict.fromkeys(comma_separated(repeated)))
