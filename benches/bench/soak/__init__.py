"""The parts of the `soak` measure: each records one side of a long run, and judges it."""
