from helics_mase.cli import main

if __name__ == "__main__":
    main(prog_name="helics-mase")
