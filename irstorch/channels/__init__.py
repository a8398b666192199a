"""Where channels come from: statistical models, numbered sources, estimation error and pilots."""
