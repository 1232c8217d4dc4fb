"""The public calls: searches, solvers and samplers joined, in batches and on devices."""
