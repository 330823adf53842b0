"""Work other than passes that runs on a cluster's workers, or stays in their memory."""
