"""Batched linear algebra that several families share. Private."""
