"""Every fit of a system's dynamics: drifts for the targets, linear plants for controllers, models to run policies on."""
