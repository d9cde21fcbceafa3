"""The weights, targets and limits of the plan, and the observer that keeps its margin."""
