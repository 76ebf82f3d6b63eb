"""The one reader and writer of tables, whatever their format and layout."""
