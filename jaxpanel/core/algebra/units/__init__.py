"""`over_units`: one unit's algebra, evaluated for all units at once with the unit axis last."""
