"""Every fit of a system's dynamics: drifts for targets, plants for controllers, and models to run policies on."""
