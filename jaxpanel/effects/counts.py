"""How many parameters a set of effects holds, once those that repeat others are left out."""

import functools
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxpanel.core.columns import NO_GROUP, Grouping, Mask, as_mask, by_period, by_unit


def parameters_absorbed(used: Mask, per_unit: int, further: Sequence[Grouping]) -> Any:
    """The rank of the effects' dummies on the (T, n) used rows. per_unit: 1 for unit effects, 2 with unit trends.

    Two effects share one parameter for each set of linked rows (Abowd, Creecy and Kramarz 2002). A third shares with
    them what it shares with each, less what all three share. A later one is held against the two earlier ones with
    which it shares most. A relation that no link shows, as between age, year and year of birth, is not found, so the
    count is never too low.
    """
    T, n = used.shape
    effects = [by_unit(n), *further] if per_unit else list(further)

    @functools.cache
    def shared_by(*places: int) -> Any:
        sharing_effects = [effects[place] for place in places]
        shared = linked_sets(used, sharing_effects)
        if per_unit < 2 or places[0] != 0:
            return shared
        # Effects that are nested in periods also hold a trend for each set.
        hold_trend = jnp.array([grouping.nested_in(by_period(T), used) for grouping in sharing_effects[1:]]).all()
        return jnp.where(hold_trend, 2 * shared, shared)

    rank: Any = 0.0
    for place, grouping in enumerate(effects):
        per_group = per_unit if per_unit and place == 0 else 1
        rank += per_group * grouping.occupied(used) - _repeated(place, shared_by)
    return rank


def _repeated(place: int, shared_by: Callable[..., Any]) -> Any:
    """How many of this effect's parameters the earlier effects hold already."""
    if place == 0:
        return 0.0
    if place == 1:
        return shared_by(0, 1)
    with_pairs = [
        shared_by(first, place) + shared_by(second, place) - shared_by(first, second, place)
        for first, second in combinations(range(place), 2)
    ]
    return jnp.stack(with_pairs).max()


def linked_sets(used: Mask, groupings: Sequence[Grouping]) -> Array:
    """Into how many sets the used rows fall, where two rows are linked if they share a group of any grouping.

    Each group of the smallest grouping starts with its own number, and takes over the least that it can reach.
    """
    used = as_mask(used)
    anchor, *others = sorted(groupings, key=lambda grouping: grouping.size)
    own_numbers = jnp.arange(anchor.size, dtype=jnp.int32)
    has_rows = anchor.has_rows(used)

    def count_sets(labels: Array) -> Array:
        return (has_rows & (labels == own_numbers)).sum()

    def pass_on(state: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = state[0]
        by_row = jnp.where(used, anchor.spread(labels), NO_GROUP)
        for grouping in others:
            by_row = jnp.where(used, grouping.spread(grouping.least(by_row)), NO_GROUP)
        reached = jnp.minimum(labels, anchor.least(by_row))
        # Telling the old label's owner, and following labels, crosses a long chain in far fewer passes.
        reached = reached.at[labels].min(reached)
        reached = reached[reached]
        return reached, (reached != labels).any() & (count_sets(reached) > 1)

    labels, _ = lax.while_loop(lambda state: state[1], pass_on, (own_numbers, jnp.asarray(True)))
    return count_sets(labels).astype(float)


def unnested_parameters(
    used: Mask, per_unit: int, further: Sequence[Grouping], clusters: Sequence[Grouping], nested_trends: bool
) -> Any:
    """The rank of a constant and of the effects that are not nested in any way of clustering.

    `nested_trends` counts unit trends even where the units are nested, as fixest does.
    """
    if not per_unit and not further:
        return 0.0
    units = by_unit(used.shape[1])
    ways = clusters or [units]

    counted = []
    for grouping in [units, *further] if per_unit else further:
        nested = nested_in_any(grouping, ways, used)
        if nested is False:
            counted.append(grouping)
        elif nested is not True:
            # With all its rows in one group, an effect is just the constant.
            counted.append(Grouping(jnp.where(nested, 0, grouping.codes), grouping.size, grouping.name))
    rank = parameters_absorbed(used, 0, counted) if counted else 1.0

    if per_unit < 2:
        return rank
    if nested_trends:
        return rank + units.occupied(used)
    return rank + jnp.where(nested_in_any(units, ways, used), 0, units.occupied(used))


def nested_in_any(grouping: Grouping, ways: Sequence[Grouping], used: Mask) -> Any:
    """A plain bool where that is evident, and else a traced one."""
    flags = [grouping.nested_in(way, used) for way in ways]
    if any(flag is True for flag in flags):
        return True
    if all(flag is False for flag in flags):
        return False
    return jnp.array(flags).any()
