"""The rows that both loops fit."""
