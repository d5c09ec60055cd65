"""From a history to an energy with an error bar."""
