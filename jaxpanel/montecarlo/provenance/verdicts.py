"""The one rule by which identities say whether two pieces of code are the same."""

# True if they are the same, False if they differ, and None if only computing replications again can tell.
Verdict = bool | None


def verdict_on(one: str | None, other: str | None, comparable: bool) -> Verdict:
    """Compare two identities, each None if it is unknown.

    They are `comparable` if the same code would have traced alike for both. It may not under other versions of the
    libraries, or on another processor, so there a difference shows nothing.
    """
    if one is None or other is None:
        return None
    if one == other:
        return True
    return False if comparable else None
