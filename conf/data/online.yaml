# The agent gathers its own data, for `steps` steps.
kind: online
