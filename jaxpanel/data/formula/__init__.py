"""A formula's text, to its terms, to their columns on the user's rows."""
