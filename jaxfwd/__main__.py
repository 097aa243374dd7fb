from jaxfwd.cli.main import launch

launch()
