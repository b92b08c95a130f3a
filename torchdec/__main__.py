from torchdec.cli import main

main()
