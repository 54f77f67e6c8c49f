"""One-call recipes: data in, a `Model` built, a named result out."""
