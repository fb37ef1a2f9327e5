"""Which code this process runs, apart from the user's."""

import functools
import hashlib
from pathlib import Path

import jaxpanel


@functools.cache
def build() -> str:
    """Tells apart two commits of jaxpanel with one version number, as installs by git URL are."""
    sources = sorted(Path(jaxpanel.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in sources)).hexdigest()[:12]
