"""From stored runs to rows, statistics, tables and figures."""
