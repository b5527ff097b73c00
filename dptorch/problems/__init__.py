"""Losses, regularisers, constraint sets and centralized reference solutions."""
