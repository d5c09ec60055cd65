"""Where kernels run. A backend supplies memory and launches, and no physics."""
