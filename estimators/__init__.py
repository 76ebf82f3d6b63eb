"""Recipes that keep ids and units around a model. They serve the commands and the trainers."""

__all__: list[str] = []
