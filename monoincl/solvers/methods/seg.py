def SEG(*args, **options):
    raise NotImplementedError
