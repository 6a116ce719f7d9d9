"""A problem with its objective, and what comes of solving it: results and policies."""
