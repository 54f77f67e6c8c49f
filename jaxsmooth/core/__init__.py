"""Building blocks that know no model: pytrees, field markers and small linear algebra."""
