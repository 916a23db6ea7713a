"""Made-up sites, so that one model meets many kinds."""
