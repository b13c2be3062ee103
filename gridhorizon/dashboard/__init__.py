"""The web dashboard. It only subscribes: the areas go on the same without it."""
