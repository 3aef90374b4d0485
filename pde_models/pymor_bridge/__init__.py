"""Problems as pyMOR models, and pyMOR models as problems."""
