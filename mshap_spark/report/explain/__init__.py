"""The `explain` command. Each answer is built as plain data, then shown as a table or as JSON."""
