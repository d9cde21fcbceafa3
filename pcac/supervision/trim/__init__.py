"""Against loads that never stop, pcac leaves the fallback in the loop and adds a bias to it."""
