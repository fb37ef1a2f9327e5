"""From a formula and a frame or file, through a kernel, to a labelled result."""
