from streamdpc_connectors.cli import main

main(prog_name="streamdpc")
