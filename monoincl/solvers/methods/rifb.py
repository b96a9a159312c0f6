def RIFB(*args, **options):
    raise NotImplementedError
