"""The five papers rerun, and the measurements behind the manual's figures."""
