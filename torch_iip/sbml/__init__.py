"""SBML models and PEtab problems. Only this folder needs the extra `sbml`."""
