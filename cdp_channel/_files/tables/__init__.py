"""Tap tables: profiles as text, Markdown, JSON lists or a spreadsheet."""
