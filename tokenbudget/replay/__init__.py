"""A plan's traffic sent to a live server, with what was predicted beside what was measured."""
