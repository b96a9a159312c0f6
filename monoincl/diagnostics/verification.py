def verify(*args, **options):
    raise NotImplementedError
