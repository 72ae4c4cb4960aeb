"""Small tools that know nothing of configs, logs or nights."""
