from tidings.commands import main

main(prog_name="tidings")
