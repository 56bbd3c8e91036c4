name: advantage_updating
