from authapp.cli import main

main(prog_name="authapp")
