"""Steps with certified margins: each is the first of a policy whose guarantee was checked."""
