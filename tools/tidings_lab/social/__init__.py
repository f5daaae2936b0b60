"""The experiments of Masinde, Kanzler and Graffi: people who post, and read each other's posts."""
