"""The bundled missions: one YAML file each."""
